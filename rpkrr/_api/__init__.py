"""One module for each public function: check the options, then call the steps."""
