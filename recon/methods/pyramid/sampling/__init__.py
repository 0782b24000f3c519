"""Drawing from the trained levels: from the top down, each is split and then swept."""
