from pyspacrt.cli import main

main()
