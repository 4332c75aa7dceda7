"""What any xtrack line has: names, variables and a reference particle."""
