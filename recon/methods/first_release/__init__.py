"""The modules of `recon.methods` that methods were written against in the first release."""
