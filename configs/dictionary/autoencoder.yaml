_target_: koetc_learn.Autoencoder
latent: 6
hidden: [32]
