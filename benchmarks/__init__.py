"""Speed, as ratios beside peers in one run, with the answers checked. `make bench` prints the table."""
