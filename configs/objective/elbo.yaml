defaults: [vsmc, _self_]
bound: elbo
