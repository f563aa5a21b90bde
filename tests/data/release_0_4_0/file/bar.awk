BEGIN { printf "STRESS = %.12g\n", {{ load }} / {{ area }} * (1 + {{ error }}) }
