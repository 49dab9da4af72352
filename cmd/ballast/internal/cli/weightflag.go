package cli

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// weightFlag is --weight. Unless it is given, upstreams keep the weights that they have.
type weightFlag struct {
	weight lbr.Weight
	given  bool
}

func (f *weightFlag) register(command *cobra.Command, whose string) {
	command.Flags().Var(f, "weight", fmt.Sprintf("the `WEIGHT` of %s, from 0 (no calls) to %d; new ones have %d", whose, lbr.MaxWeight, lbr.DefaultWeight))
}

func (f *weightFlag) Type() string { return "int" }

func (f *weightFlag) String() string {
	if !f.given {
		return ""
	}
	return f.weight.String()
}

func (f *weightFlag) Set(text string) error {
	n, err := strconv.Atoi(text)
	switch {
	case err != nil || n < 0 || n > lbr.MaxWeight:
		return fmt.Errorf("it must be a whole number from 0 to %d", lbr.MaxWeight)
	case f.given:
		return errors.New("it is given twice, and is for all addresses of the command")
	}
	f.weight, f.given = lbr.NewWeight(n), true
	return nil
}

func (f *weightFlag) applyTo(upstreams []lbr.Upstream) {
	if !f.given {
		return
	}
	for i := range upstreams {
		upstreams[i].Weight = f.weight
	}
}
