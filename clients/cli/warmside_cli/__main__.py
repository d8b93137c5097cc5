from warmside_cli.main import main

main()
