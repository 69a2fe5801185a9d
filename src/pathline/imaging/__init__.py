"""What stages share about pictures: filters, noise and background."""
