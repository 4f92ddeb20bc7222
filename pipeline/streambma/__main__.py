from streambma.cli.main import main

main()
