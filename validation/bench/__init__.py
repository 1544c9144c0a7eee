"""Speed and memory, as ratios measured in one run at equal accuracy."""
