"""One reader for each format of calibration file, and `recognise.py`, which chooses among them."""
