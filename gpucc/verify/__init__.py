"""What the methods call to hold a product to its promise: scaling, checks and the certificate."""
