"""Which problem a source and its flags ask for. No format is read here."""
