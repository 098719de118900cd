"""What our drivers promise beyond the contract. The built-in drivers would fail these."""
