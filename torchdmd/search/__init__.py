"""`learn`'s choices: propose recipes, train them briefly, go on with the better half, and mix."""
