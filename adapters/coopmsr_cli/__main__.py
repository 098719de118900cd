from coopmsr_cli._main import main

if __name__ == "__main__":
    main(prog_name="coopmsr")
