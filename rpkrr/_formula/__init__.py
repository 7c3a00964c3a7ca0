"""From a formula's text to the specifications of its terms."""
