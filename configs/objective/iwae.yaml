defaults: [vsmc, _self_]
bound: iwae
