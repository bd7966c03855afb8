# `make demo` and `make test` set up all that they need in .venv.
PYTHON ?= python3
VENV ?= .venv
# Without an NVIDIA GPU, torch comes from its index of builds without CUDA, which saves 5 GB, if that answers.
# TORCH_INDEX names another index; or, if it is empty, pip's usual one.
CPU_INDEX ?= https://download.pytorch.org/whl/cpu
HAS_GPU = test -e /etc/nv_tegra_release || nvidia-smi -L
ANSWERS = $(PYTHON) -c "import sys, urllib.request; urllib.request.urlopen(sys.argv[1] + '/torch/', timeout=5)"
TORCH_INDEX ?= $(shell (! ($(HAS_GPU)) && $(ANSWERS) $(CPU_INDEX)) >/dev/null 2>&1 && echo $(CPU_INDEX))
PIP = $(VENV)/bin/python -m pip install --disable-pip-version-check

export ROS_AUTOMATIC_DISCOVERY_RANGE = LOCALHOST
ifeq ($(ROS_DISTRO),humble)
export ROS_LOCALHOST_ONLY = 1
endif

.PHONY: demo test test-all test-generic lint install

demo: install
	$(VENV)/bin/voldor demo

# A file's tests share their rendered scenes, so each file stays in one process.
test: $(VENV)/.tools
	$(VENV)/bin/python -m pytest -n 2 --dist loadfile -m "not slow"

test-all: $(VENV)/.tools
	$(VENV)/bin/python -m pytest -n 2 --dist loadfile

# The same tests with each library's vector paths turned down, so that x86 rounds as another processor would.
test-generic: $(VENV)/.tools
	NUMBA_CPU_NAME=generic NUMBA_CACHE_DIR=$(abspath $(VENV))/generic-kernels \
	OPENCV_CPU_DISABLE=AVX512-SKX,AVX2,FP16,AVX OPENCV_IPP=sse42 \
	ATEN_CPU_CAPABILITY=default ONEDNN_MAX_CPU_ISA=SSE41 MKL_CBWR=COMPATIBLE OPENBLAS_CORETYPE=Nehalem \
	$(VENV)/bin/python -m pytest

lint: $(VENV)/.tools
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

install: $(VENV)/.installed

# A sourced ROS distribution needs the system's packages too.
$(VENV)/.installed: setup.py
	$(PYTHON) -m venv $(if $(ROS_DISTRO),--system-site-packages) $(VENV)
	$(foreach index,$(TORCH_INDEX),$(PIP) --index-url $(index) torch torchvision \
		|| echo "torch cannot be had from $(index): it will come from pip's usual index.")
	$(PIP) -e .
	$(VENV)/bin/python -c "import rclpy" 2>/dev/null || $(PIP) -e ".[ros]" || true
	$(VENV)/bin/python -c "import rclpy" 2>/dev/null \
		|| echo "ROS 2 cannot be had here: the demo will run offline, and the node's tests will skip."
	touch $@

$(VENV)/.tools: $(VENV)/.installed
	$(PIP) -e ".[test,lint,batch]"
	$(PIP) -e ".[lidar,loops]" || echo "small_gicp or gtsam cannot be had here: their tests will skip."
	$(PIP) -e ".[view]" || echo "Rerun cannot be had here: its test will skip."
	touch $@
