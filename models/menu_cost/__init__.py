"""Price setting by multi-product firms: Brumm and Scheidegger (2017), section 5, after Midrigan (2011)."""
