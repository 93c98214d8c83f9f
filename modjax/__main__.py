from modjax._front.cli.main import program

program()
