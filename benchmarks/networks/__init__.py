"""`FisherPNSGLD` beside AdamW and IVON on networks, and beside exact posteriors."""
