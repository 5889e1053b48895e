"""Numerical continuation: follows solutions as a parameter λ varies. Internal.

Start at tracer.py, which builds a whole diagram, and at follower.py, which makes the steps.
"""
