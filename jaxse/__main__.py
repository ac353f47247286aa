from jaxse.cli.app import main

main()
