"""Long statistical studies. `python -m studies` runs them; see docs/calibration.md."""
