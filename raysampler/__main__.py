from raysampler.cli.main import main

main()
