"""The refined fit, in which the blocks are a target to shrink towards. Begin with `estimate`."""
