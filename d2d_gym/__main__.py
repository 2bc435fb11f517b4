from d2d_gym.cli import main

if __name__ == "__main__":
    main()
