"""Fits, profiles, posterior samples and scans: four users of one likelihood."""
