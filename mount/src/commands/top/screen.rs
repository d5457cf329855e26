//! The full-screen form of `bizurfs top`.

use std::cell::RefCell;
use std::io;
use std::time::Duration;

use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::layout::{Constraint, Layout};
use ratatui::style::Stylize;
use ratatui::text::{Line, Text};
use ratatui::widgets::{Paragraph, Wrap};
use ratatui::{DefaultTerminal, Frame};

use super::view::TopView;

const KEY_INTERVAL: Duration = Duration::from_millis(50);

/// Gives the terminal back when dropped.
pub struct Screen(RefCell<(DefaultTerminal, TopView)>);

impl Screen {
    pub fn open() -> io::Result<Self> {
        let view = TopView { headline: "Measuring".into(), ..TopView::default() };
        let screen = Self(RefCell::new((ratatui::try_init()?, view)));
        screen.redraw().map(|()| screen)
    }

    pub fn show(&self, view: TopView) -> io::Result<()> {
        self.0.borrow_mut().1 = view;
        self.redraw()
    }

    fn redraw(&self) -> io::Result<()> {
        let (terminal, view) = &mut *self.0.borrow_mut();
        terminal.draw(|frame| draw(frame, view)).map(drop)
    }

    pub async fn until_quit(&self) -> io::Result<()> {
        loop {
            while event::poll(Duration::ZERO)? {
                match event::read()? {
                    Event::Key(key) => match (key.code, key.modifiers) {
                        (KeyCode::Char('q') | KeyCode::Esc, _)
                        | (KeyCode::Char('c'), KeyModifiers::CONTROL) => return Ok(()),
                        _ => {}
                    },
                    _ => self.redraw()?,
                }
            }
            tokio::time::sleep(KEY_INTERVAL).await;
        }
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = ratatui::try_restore();
    }
}

fn draw(frame: &mut Frame, view: &TopView) {
    let width = usize::from(frame.area().width).max(1);
    let mut top = Text::from(Line::from_iter([view.headline.as_str().bold(), "  (q quits)".dim()]));
    top.extend(view.findings.iter().map(|finding| Line::from(finding.as_str()).yellow()));
    let mut blocks = vec![(top.iter().map(|line| line.width().div_ceil(width)).sum(), top, true)];
    for table in &view.tables {
        let mut text = Text::from(table.as_str());
        text.lines[0] = Line::from(format!("{:width$}", text.lines[0].to_string())).reversed();
        blocks.push((text.height(), text, false));
    }
    // Where there is too little room, the long ones give way.
    let heights = blocks.iter().map(|(height, ..)| Constraint::Max((*height).min(999) as u16));
    let areas = Layout::vertical(heights).spacing(1).split(frame.area());
    for ((_, text, wraps), area) in blocks.into_iter().zip(areas.iter()) {
        let paragraph = Paragraph::new(text);
        frame.render_widget(
            if wraps { paragraph.wrap(Wrap { trim: true }) } else { paragraph },
            *area,
        );
    }
}
