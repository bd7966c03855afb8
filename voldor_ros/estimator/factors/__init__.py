"""One kind of measurement each, behind the interface in `factor.py`."""
