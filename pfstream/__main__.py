from pfstream.cli import main

main()
