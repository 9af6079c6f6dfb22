"""A drawn three-camera site to try the product on."""
