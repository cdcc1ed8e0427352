"""Identification, the gain and threshold layers, and the certificate."""
