// Package plan estimates what the ways to protect several sites cost, and how
// long they last. The models are those of the Myriad paper (FAST 2002): its
// equation 2 and its Figure 4. It knows nothing of a running geoplex.
package plan

import (
	"errors"
	"math"
)

const (
	daysPerYear    = 365.25
	secondsPerYear = daysPerYear * 24 * 60 * 60
)

// Parameters describe a geoplex. All are finite, and none is negative.
type Parameters struct {
	Sites int `json:"sites"`
	// Bytes is the data of all sites together.
	Bytes int64 `json:"bytes"`

	// Price buys a gigabyte. The next three are other costs, as multiples of it.
	Price          float64 `json:"price_per_gb"`
	Administration float64 `json:"administration"`
	Environment    float64 `json:"environment"`
	Backup         float64 `json:"backup"`
	// These say how much of each grows with the disks, and not with the data on them.
	AdministrationShare float64 `json:"administration_share"`
	EnvironmentShare    float64 `json:"environment_share"`
	BackupShare         float64 `json:"backup_share"`

	// LinkPrice rents a megabit a second for a month. Each pair of sites rents a multiple of LinkStep.
	LinkPrice   float64 `json:"link_price"`
	LinkStep    float64 `json:"link_step_mbps"`
	Utilization float64 `json:"utilization"`
	// Rewrites is how often the data is overwritten in a year.
	Rewrites float64 `json:"rewrites_per_year"`
	Years    float64 `json:"years"`

	// Boxes is how many RAID boxes the data fills.
	Boxes      float64 `json:"boxes"`
	BoxLife    float64 `json:"box_life_years"`
	SiteLife   float64 `json:"site_life_years"`
	BoxRepair  float64 `json:"box_repair_days"`
	SiteRepair float64 `json:"site_repair_days"`
	// Scattered says that a box shares groups with every box of the other sites, and not with one of each.
	Scattered bool `json:"scattered"`
}

// Defaults are the paper's, but for a site's life and the times to repair, which its text does not give.
func Defaults() Parameters {
	return Parameters{
		Sites: 5, Bytes: 100e12,
		Price: 42, Administration: 0.8, Environment: 0.7, Backup: 1.5, AdministrationShare: 0.5, EnvironmentShare: 1,
		LinkPrice: 500, LinkStep: 1, Utilization: 0.33, Rewrites: 2, Years: 5,
		Boxes: 250, BoxLife: 150, SiteLife: 500, BoxRepair: 1, SiteRepair: 14,
	}
}

// A Scheme is a way to survive so many losses.
type Scheme struct {
	Name   string `json:"scheme"`
	Losses int    `json:"survives_sites"`
	Mirror bool   `json:"mirror"`
}

var schemes = []Scheme{
	{"none", 0, false}, {"one checksum", 1, false}, {"mirror", 1, true}, {"two checksums", 2, false}, {"double mirror", 2, true},
}

// An Estimate is the outcome for one scheme. Relative figures are multiples of those with no protection.
type Estimate struct {
	Scheme
	Overhead      float64 `json:"overhead"`
	Cost          float64 `json:"cost"`
	RelativeCost  float64 `json:"relative_cost"`
	Years         float64 `json:"years_to_loss"`
	RelativeYears float64 `json:"relative_years_to_loss"`
}

// Estimates returns those of the schemes that there are enough sites for.
func (p Parameters) Estimates() (all []Estimate, err error) {
	for _, s := range schemes {
		if s.Losses >= p.Sites {
			continue
		}
		e := Estimate{Scheme: s, Overhead: p.overhead(s), Cost: p.cost(s), Years: 1 / p.lossRate(s)}
		e.RelativeCost, e.RelativeYears = e.Cost/p.cost(schemes[0]), e.Years*p.lossRate(schemes[0])
		for _, figure := range []float64{e.Cost, e.RelativeCost, e.Years, e.RelativeYears} {
			if !(figure > 0) || math.IsInf(figure, 0) {
				return nil, errors.New("the parameters are too large or too small to calculate with")
			}
		}
		all = append(all, e)
	}
	return all, nil
}

// Strained reports whether so much is under repair at a time that the times to loss mean little.
func (p Parameters) Strained() bool {
	boxes := float64(p.Sites)
	if p.Scattered {
		boxes = p.Boxes
	}
	return (boxes*p.BoxRepair/p.BoxLife+float64(p.Sites)*p.SiteRepair/p.SiteLife)/daysPerYear > 0.1
}

func (p Parameters) overhead(s Scheme) float64 {
	if s.Mirror {
		return float64(s.Losses)
	}
	return float64(s.Losses) / float64(p.Sites-s.Losses)
}

func (p Parameters) cost(s Scheme) float64 {
	ofData := 1 + p.Administration + p.Environment + p.Backup
	ofOverhead := 1 + p.Administration*p.AdministrationShare + p.Environment*p.EnvironmentShare + p.Backup*p.BackupShare
	megabits := float64(p.Bytes) * 8 / 1e6 * p.Rewrites / secondsPerYear / p.Utilization
	if step := p.LinkStep * choose(p.Sites, 2); step > 0 {
		megabits = math.Ceil(megabits/step) * step
	}
	links := megabits * p.LinkPrice * 12 * p.Years
	return p.Price*float64(p.Bytes)/1e9*(ofData+ofOverhead*p.overhead(s)) + links*float64(s.Losses)
}

// lossRate is in losses a year. Its terms go from boxes alone to sites alone.
func (p Parameters) lossRate(s Scheme) float64 {
	n, r := float64(p.Sites), p.Boxes
	box, site := 1/p.BoxLife, 1/p.SiteLife
	boxOut, siteOut := p.BoxRepair/daysPerYear, p.SiteRepair/daysPerYear
	// A box has partners at so many other sites, and at each of them so many.
	width, partners := p.Sites, 1.0
	if s.Mirror {
		width = s.Losses + 1
	} else if p.Scattered {
		partners = r / (n - float64(s.Losses))
	}
	// The sites that protect each other form so many separate sets.
	sets := n / float64(width)
	switch s.Losses {
	case 0:
		return r*box + n*site
	case 1:
		return float64(width)*r*box*(partners*box*boxOut+site*(boxOut+siteOut)) + sets*2*choose(width, 2)*site*site*siteOut
	}
	return choose(width, 2)*r*box*(partners*partners*box*box*boxOut*boxOut+
		partners*box*site*boxOut*(boxOut+2*siteOut)+site*site*siteOut*(2*boxOut+siteOut)) +
		sets*3*choose(width, 3)*site*site*site*siteOut*siteOut
}

func choose(n, k int) float64 {
	ways := 1.0
	for i := range k {
		ways = ways * float64(n-i) / float64(i+1)
	}
	return ways
}
