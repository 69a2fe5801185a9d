"""What is measured on finished tracks."""
