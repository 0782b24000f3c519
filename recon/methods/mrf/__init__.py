"""What the Markov random fields, `pyramid` and `ssae`, share."""
