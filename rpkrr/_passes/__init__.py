"""The only code that reads all n rows: functions from a block to sums that add."""
