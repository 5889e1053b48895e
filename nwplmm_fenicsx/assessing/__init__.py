"""The Morse index, the error bar and the notices of a solution; adaptive refinement. Internal."""
