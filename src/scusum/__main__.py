from scusum.cli.app import main

main()
