"""The `check` command: does this machine give the right numbers, and how fast?"""
