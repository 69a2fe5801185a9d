"""Every file that is read or written. No other stage touches files."""
