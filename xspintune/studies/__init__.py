"""What is built on spin fields: scans, beams, resonances and cross-checks."""
