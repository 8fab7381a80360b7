package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/cli/barchart"
	"github.com/caravanfs/caravanfs/internal/feature/plan"
)

// A numberFlag is a finite number that is not negative.
type numberFlag struct {
	value              *float64
	positive, fraction bool
}

func (f numberFlag) Type() string   { return "number" }
func (f numberFlag) String() string { return strconv.FormatFloat(*f.value, 'g', -1, 64) }

func (f numberFlag) Set(text string) error {
	value, err := strconv.ParseFloat(text, 64)
	least, most := "from 0", ""
	if f.positive {
		least = "above 0"
	}
	if f.fraction {
		most = " and up to 1"
	}
	if err != nil || !(value >= 0) || math.IsInf(value, 0) || f.positive && value == 0 || f.fraction && value > 1 {
		return fmt.Errorf("write a number %s%s, such as 0.5", least, most)
	}
	*f.value = value
	return nil
}

func geoplexPlanCommand() *cobra.Command {
	p, asSVG := plan.Defaults(), false
	t := newTarget(&cobra.Command{
		Use:   "plan [--sites N] [--data SIZE] [--json | --svg]",
		Short: "Compare what checksums and mirrors cost, and how long they last",
		Long: `Compare what checksums and mirrors cost, and how long they last.

The models and the defaults are those of the Myriad paper, with its prices of 2002.
Only --site-life, --box-repair and --site-repair are not from there.`,
		Example: "  cfs geoplex plan --sites 4 --data 40TB --price 0.05 --link-price 1",
		Args:    cobra.NoArgs,
	})
	flags := t.Flags()
	flags.SortFlags = false
	flags.IntVar(&p.Sites, "sites", p.Sites, "the number of sites")
	flags.Var((*sizeFlag)(&p.Bytes), "data", "the `SIZE` of the data of all sites together")
	flags.Lookup("data").DefValue = "100TB"
	for _, f := range []struct {
		name, usage string
		numberFlag
	}{
		{"price", "what a gigabyte costs to buy", numberFlag{&p.Price, true, false}},
		{"administration", "what administration costs, as a multiple of that", numberFlag{value: &p.Administration}},
		{"environment", "likewise power and floor space", numberFlag{value: &p.Environment}},
		{"backup", "likewise backups", numberFlag{value: &p.Backup}},
		{"administration-share", "how much of administration grows with the disks, and not with the data", numberFlag{&p.AdministrationShare, false, true}},
		{"environment-share", "likewise of power and floor space", numberFlag{&p.EnvironmentShare, false, true}},
		{"backup-share", "likewise of backups", numberFlag{&p.BackupShare, false, true}},
		{"link-price", "what a megabit a second costs for a month", numberFlag{value: &p.LinkPrice}},
		{"link-step", "each pair of sites rents a multiple of so many megabits a second; 0 for any amount", numberFlag{value: &p.LinkStep}},
		{"utilization", "the share of the links that is used on average", numberFlag{&p.Utilization, true, true}},
		{"rewrites", "how often the data is overwritten in a year", numberFlag{value: &p.Rewrites}},
		{"years", "how long the system is kept", numberFlag{&p.Years, true, false}},
		{"boxes", "how many RAID boxes the data fills", numberFlag{&p.Boxes, true, false}},
		{"box-life", "the mean years until a box loses its data", numberFlag{&p.BoxLife, true, false}},
		{"site-life", "the mean years until a site is destroyed", numberFlag{&p.SiteLife, true, false}},
		{"box-repair", "the mean days to rebuild a box", numberFlag{&p.BoxRepair, true, false}},
		{"site-repair", "the mean days to rebuild a site", numberFlag{&p.SiteRepair, true, false}},
	} {
		flags.Var(f.numberFlag, f.name, f.usage)
	}
	flags.BoolVar(&p.Scattered, "scattered", false, "assume the worst layout, in which every box shares checksums with every other")
	report := reporter(t, func(r planReport) {
		t.table("SCHEME\tSURVIVES\tMORE DISK\tCOST\tRELATIVE\tYEARS TO LOSS\tRELATIVE", each(r.Schemes, planRow))
	})
	flags.BoolVar(&asSVG, "svg", false, "print a chart as SVG")
	t.MarkFlagsMutuallyExclusive("json", "svg")
	return t.does(func() error {
		if p.Sites < 2 || p.Sites > 1000 {
			return cli.Usagef("--sites is from 2 to 1000, not %d", p.Sites)
		}
		estimates, err := p.Estimates()
		if err != nil {
			return cli.Usage(err)
		} else if p.Strained() {
			t.warn("Warning: repairs are too slow for these lifetimes; " +
				"the times to loss hold only while little is broken at once.")
		}
		if asSVG {
			chart, err := planChart(p, estimates)
			t.printf("%s\n", chart)
			return err
		}
		return report(planReport{p, estimates}, nil)
	})
}

type planReport struct {
	Parameters plan.Parameters `json:"parameters"`
	Schemes    []plan.Estimate `json:"schemes"`
}

// rounded keeps three digits.
func rounded(x float64) string {
	text := strconv.FormatFloat(x, 'g', 3, 64)
	if x, _ = strconv.ParseFloat(text, 64); x >= 1000 && x < 1e12 {
		return humanize.Comma(int64(x))
	}
	return text
}

func planRow(e plan.Estimate) row {
	return row{
		e.Name, count(e.Losses, "site"), fmt.Sprintf("%.0f %%", 100*e.Overhead),
		rounded(e.Cost), rounded(e.RelativeCost), rounded(e.Years), rounded(e.RelativeYears),
	}
}

func planChart(p plan.Parameters, estimates []plan.Estimate) ([]byte, error) {
	costs := barchart.Panel{
		Title: fmt.Sprintf("Cost of owning %s on %d sites", size(p.Bytes), p.Sites), Subtitle: "as a multiple of that with no protection", Format: rounded,
	}
	// The shortest bar stands for one factor of ten.
	origin := math.Inf(1)
	for _, e := range estimates {
		origin = min(origin, math.Log10(e.Years)-1)
	}
	lives := barchart.Panel{
		Title: "Mean time to data loss", Subtitle: "in years, on a logarithmic scale",
		Format: func(length float64) string { return rounded(math.Pow(10, length+origin)) },
	}
	for _, e := range slices.Backward(estimates) {
		costs.Names, costs.Values = append(costs.Names, e.Name), append(costs.Values, e.RelativeCost)
		lives.Names, lives.Values = costs.Names, append(lives.Values, math.Log10(e.Years)-origin)
	}
	return barchart.SVG(costs, lives)
}
