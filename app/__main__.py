from fracrd.cli import main

main()
