components:
-   name: halo
    type: JaxpropSkyModel
    spectral:
        type: JaxpropSpectralModel
        parameters:
        -   name: log10_d_inner
            value: 27.653212513775344
            link: log10_d_inner@nHh-hDJg
        -   name: spectral_index
            value: 2.2
            link: spectral_index@fe3lkeL2
        -   name: efficiency
            value: 0.75
        jaxprop:
            config:
                format_version: 1
                model:
                    r_star: 50.0
                    efficiency: 0.75
                    spectral_index: 2.2
                    distance: 3000.0
                    age: 342000.0
                    log10_energy: 49.0899051114394
                    log10_d_inner: 27.653212513775344
                    delta_inner: 0.3333333333333333
                    log10_d_outer: 28.318063334962762
                    delta_outer: 0.5
                    b_field: 3.0
                    e_min: 1.0
                    e_max: 500000.0
                    photon_temperature:
                    - 2.7
                    - 20.0
                    - 5000.0
                    - 20000.0
                    photon_density:
                    - 0.25
                    - 0.4
                    - 0.3
                    - 0.09
                    diffusion:
                        kind: TwoZone
                    history:
                        kind: SpinDown
                        tau0: 12000.0
                        braking_index: 3.0
                    spectrum:
                        kind: PowerLaw
                    losses:
                        kind: SchlickeiserRuppel
            free:
            - log10_d_inner
            - spectral_index
            - efficiency
    spatial:
        type: JaxpropSpatialModel
        frame: icrs
        parameters:
        -   name: lon_0
            value: 98.475625
            unit: deg
        -   name: lat_0
            value: 17.77025
            unit: deg
        -   name: log10_d_inner
            value: 27.653212513775344
            link: log10_d_inner@nHh-hDJg
        -   name: spectral_index
            value: 2.2
            link: spectral_index@fe3lkeL2
        jaxprop:
            config:
                format_version: 1
                model:
                    r_star: 50.0
                    efficiency: 1.0
                    spectral_index: 2.2
                    distance: 3000.0
                    age: 342000.0
                    log10_energy: 49.0899051114394
                    log10_d_inner: 27.653212513775344
                    delta_inner: 0.3333333333333333
                    log10_d_outer: 28.318063334962762
                    delta_outer: 0.5
                    b_field: 3.0
                    e_min: 1.0
                    e_max: 500000.0
                    photon_temperature:
                    - 2.7
                    - 20.0
                    - 5000.0
                    - 20000.0
                    photon_density:
                    - 0.25
                    - 0.4
                    - 0.3
                    - 0.09
                    diffusion:
                        kind: TwoZone
                    history:
                        kind: SpinDown
                        tau0: 12000.0
                        braking_index: 3.0
                    spectrum:
                        kind: PowerLaw
                    losses:
                        kind: SchlickeiserRuppel
            free:
            - log10_d_inner
            - spectral_index
            radius: 30.0
            resolution: 0.1
metadata:
    creator: Gammapy 2.1
    date: '2027-01-02T05:54:17.671577'
    origin: null
