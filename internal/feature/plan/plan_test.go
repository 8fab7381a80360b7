package plan

import (
	"flag"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

var losses = flag.Int("losses", 300, "the losses to simulate for each scheme")

func TestPapersParametersGiveItsCosts(t *testing.T) {
	all, err := Defaults().Estimates()
	var got []float64
	for _, e := range all {
		got = append(got, math.Round(100*e.RelativeCost)/100)
	}
	if want := []float64{1, 1.42, 1.81, 1.92, 2.62}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v, %v; want %v", got, err, want)
	}
}

// A world is sites with rows of boxes, which fail and are repaired at random.
// It shares no arithmetic with the formulas.
type world struct {
	p           Parameters
	survives    int
	width, rows int // the sites of a set, and the boxes of a site
	// broken parts are numbered by site and then by row. Row 0 is the site itself.
	broken []int
}

// lost reports whether some group has lost too many of its blocks.
func (w *world) lost() bool {
	for first := 0; first < w.p.Sites && len(w.broken) > w.survives; first += w.width {
		for row := 1; row <= w.rows; row++ {
			hit := map[int]bool{}
			for _, part := range w.broken {
				site, r := part/(w.rows+1), part%(w.rows+1)
				if site >= first && site < first+w.width && (r == 0 || r == row || w.p.Scattered) {
					hit[site] = true
				}
			}
			if len(hit) > w.survives {
				return true
			}
		}
	}
	return false
}

func (w *world) yearsToLoss(random *rand.Rand) (years float64) {
	sites, boxes := float64(w.p.Sites)/w.p.SiteLife, float64(w.p.Sites*w.rows)/w.p.BoxLife
	repairRate := func(part int) float64 {
		if part%(w.rows+1) == 0 {
			return daysPerYear / w.p.SiteRepair
		}
		return daysPerYear / w.p.BoxRepair
	}
	for w.broken = nil; !w.lost(); {
		total := sites + boxes
		for _, part := range w.broken {
			total += repairRate(part)
		}
		years += random.ExpFloat64() / total
		event := random.Float64() * total
		if event < sites+boxes {
			part := random.IntN(w.p.Sites) * (w.rows + 1)
			if event < boxes {
				part += 1 + random.IntN(w.rows)
			}
			if !slices.Contains(w.broken, part) {
				w.broken = append(w.broken, part)
			}
			continue
		}
		for i, part := range w.broken {
			if event -= repairRate(part); event < sites+boxes {
				w.broken = slices.Delete(w.broken, i, i+1)
				break
			}
		}
	}
	return years
}

func TestMonteCarloAgreesWithTimesToLoss(t *testing.T) {
	for _, s := range schemes {
		for _, scattered := range []bool{false, true} {
			if scattered && (s.Mirror || s.Losses == 0) {
				continue
			}
			// Six sites make pairs and triples. Repairs are slow, or a loss would take too long to simulate.
			w := &world{p: Parameters{Sites: 6, BoxLife: 1, SiteLife: 1.5, BoxRepair: 0.8, SiteRepair: 1.2, Scattered: scattered}, survives: s.Losses, width: 6, rows: 2}
			w.p.Boxes = float64(w.rows*w.p.Sites) / (1 + w.p.overhead(s))
			if s.Mirror {
				w.width = s.Losses + 1
			}
			if s.Mirror && s.Losses == 2 {
				w.p.BoxRepair, w.p.SiteRepair = 2.4, 3.6
			}
			random, total := rand.New(rand.NewPCG(1, 2)), 0.0
			for range *losses {
				total += w.yearsToLoss(random)
			}
			ratio := total / float64(*losses) * w.p.lossRate(s)
			t.Logf("%s, scattered %v: simulated %.3f times the formula", s.Name, scattered, ratio)
			// The formulas leave out terms of a higher order, which are worth a few percent here.
			if tolerance := 0.08 + 2.5/math.Sqrt(float64(*losses)); math.Abs(ratio-1) > tolerance {
				t.Errorf("that is more than %.2f from 1", tolerance)
			}
		}
	}
}
