"""Setting results beside what they should be like."""
