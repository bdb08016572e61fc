"""Many runs: finding them, auditing them on processes or a cluster, and comparing them."""
