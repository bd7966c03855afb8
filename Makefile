# `make demo` and `make test` set up all that they need in .venv.
PYTHON ?= python3
VENV ?= .venv
# An index to take torch from, such as PyTorch's own for processors without CUDA.
TORCH_INDEX ?=
PIP = $(VENV)/bin/python -m pip install --disable-pip-version-check

export ROS_AUTOMATIC_DISCOVERY_RANGE = LOCALHOST
ifeq ($(ROS_DISTRO),humble)
export ROS_LOCALHOST_ONLY = 1
endif

.PHONY: demo test test-generic lint install

demo: install
	$(VENV)/bin/voldor demo

# A file's tests share their rendered scenes, so each file stays in one process.
test: $(VENV)/.tools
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
	$(if $(TORCH_INDEX),$(PIP) --index-url $(TORCH_INDEX) torch torchvision)
	$(PIP) -e .
	$(VENV)/bin/python -c "import rclpy" 2>/dev/null || $(PIP) -e ".[ros]" || true
	$(VENV)/bin/python -c "import rclpy" 2>/dev/null \
		|| echo "ROS 2 cannot be had here: the demo will run offline, and the node's tests will skip."
	touch $@

$(VENV)/.tools: $(VENV)/.installed
	$(PIP) -e ".[test,lint]"
	$(PIP) -e ".[lidar,loops]" || echo "small_gicp or gtsam cannot be had here: their tests will skip."
	$(PIP) -e ".[view]" || echo "Rerun cannot be had here: its test will skip."
	touch $@
