from msengine.cli.main import main

main(prog_name="msengine")
