"""Episodes, log readers, operating point and delays, and what the data can support."""
