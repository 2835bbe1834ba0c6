from activejax.cli.main import main

main()
