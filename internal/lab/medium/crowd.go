package medium

import (
	"math/cmplx"
	"math/rand/v2"
	"time"

	"github.com/ulfra/ulfra/internal/lab/scene"
)

// stride is how often moving nodes take a step.
const stride = 100 * time.Millisecond

// crowd is nodes that walk from one random point to the next.
type crowd struct {
	scene.Movement
	random       *rand.Rand
	at           time.Duration
	places, aims []complex128
	neighbours   map[int][]int // of this step, as far as asked for
}

func newCrowd(s scene.Scene) *crowd {
	c := &crowd{Movement: s.Movement, random: rand.New(rand.NewPCG(s.Seed, 3)), neighbours: map[int][]int{}}
	for range s.Nodes + 1 {
		c.places, c.aims = append(c.places, c.anywhere()), append(c.aims, c.anywhere())
	}
	return c
}

func (c *crowd) anywhere() complex128 {
	return complex(c.random.Float64()*c.Width, c.random.Float64()*c.Height)
}

func (c *crowd) step() {
	length := c.Speed * stride.Seconds()
	for node, place := range c.places {
		if way := c.aims[node] - place; cmplx.Abs(way) > length {
			c.places[node] += way * complex(length/cmplx.Abs(way), 0)
		} else {
			c.places[node], c.aims[node] = c.aims[node], c.anywhere()
		}
	}
	clear(c.neighbours)
}

func (c *crowd) near(node int, at time.Duration) []int {
	for ; c.at+stride <= at; c.at += stride {
		c.step()
	}
	found, known := c.neighbours[node]
	if !known {
		for other := 1; other < len(c.places); other++ {
			if d := c.places[other] - c.places[node]; other != node && real(d)*real(d)+imag(d)*imag(d) <= c.Range*c.Range {
				found = append(found, other)
			}
		}
		c.neighbours[node] = found
	}
	return found
}
