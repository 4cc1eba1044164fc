"""What is compared with what. likelihood.py states the interface that inference uses."""
