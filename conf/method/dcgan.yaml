name: dcgan
doublings: null  # how often the generator doubles its grid; null is 2 to 4, by the size of the texture
patch: null  # side of the training crops; null is 32 in 3D and 64 in 2D, or what the image allows
latent: 24  # channels of the latent field
width: 16  # channels of the generator's last hidden layer; each earlier one has twice as many
critic_width: 16  # channels of the discriminator's first layer
trimmed: true  # train on output that padding has not touched; false trains on one latent vector, as the paper does
grains: true  # if a phase of a volume conducts, draw it between grains, and steer its conductivity
initialisation: interpolating  # of the doublings, which then start with no checkerboard; or normal
normalisation: batch  # of the discriminator: spectral, batch or none
gradient_penalty: 0.0  # weight of the R1 penalty on real crops
averaging: 0.98  # decay of the averaged generator weights; 0 keeps the latest
covariance_weight: 30.0  # of a term that matches the mean covariance; 0 is purely adversarial
noise: 0.1  # standard deviation of the instance noise at the start
noise_share: 1.0  # the share of the steps over which it falls to zero
switch_every: 50  # the discriminator trains on switched labels once in so many steps; 0 never
learning_rate: 0.0002  # Adam's, with β1 = 0.5
batch: 6  # crops in a step, on each device
steps: 1200  # training steps
judge_every: 100  # steps between measurements of the samples' quality
keep_best: true  # keep the generator whose fraction, S2 and lineal path were best; false keeps the last
augment: true  # turn and mirror the crops by the image's symmetries
calibrate: true  # give the output the image's histogram
max_seconds: 1700  # stop the fit after this long
tile: 128  # samples are generated in blocks of about this side
conditioning_steps: 150  # of the search for a latent field that honours `known`
