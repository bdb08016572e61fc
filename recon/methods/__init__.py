"""The built-in methods. `recon` registers each one that it exports."""
