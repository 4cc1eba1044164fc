"""Readers of data sets, backgrounds and pulsar catalogues, from files or tables in memory."""
